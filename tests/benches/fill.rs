//! Fills a pool with small files for the benchmarks, or empties it, far faster than a mount could.
//! usage: fill CONFIG COUNT [--remove]

use frfs::fs::{NewNode, ROOT};
use frfs::{Access, Config, Fs};

const FILES_PER_DIRECTORY: u64 = 1000;

fn name(number: u64) -> Vec<u8> {
    format!("file-{number:07}").into()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, config, count, flags @ ..] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: fill CONFIG COUNT [--remove]".into());
    };
    let fs = Fs::open(&Config::load(config.as_ref())?, Access::ReadWrite)?;
    let create = |dir, number, mode| {
        let mut node = NewNode::default();
        node.mode = mode;
        let ino = fs.create(dir, &name(number), node)?.ino;
        fs.forget(ino, 1);
        std::io::Result::Ok(ino)
    };
    for number in 0..count.parse::<u64>()? / FILES_PER_DIRECTORY {
        if flags == ["--remove"] {
            let dir = fs.lookup(ROOT, &name(number))?.ino;
            (0..FILES_PER_DIRECTORY).try_for_each(|file| fs.unlink(dir, &name(file)))?;
            continue;
        }
        let dir = create(ROOT, number, libc::S_IFDIR | 0o755)?;
        for file in 0..FILES_PER_DIRECTORY {
            fs.write(create(dir, file, libc::S_IFREG | 0o644)?, 0, &[7; 250])?;
        }
    }
    Ok(fs.close()?)
}
