//! Fills a pool with small files for `scripts/bench-scale.sh`, far faster than a mount could.
//! usage: fill CONFIG COUNT

use frfs::fs::{NewNode, ROOT};
use frfs::{Access, Config, Fs};

const FILES_PER_DIRECTORY: u64 = 1000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, config, count] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: fill CONFIG COUNT".into());
    };
    let fs = Fs::open(&Config::load(config.as_ref())?, Access::ReadWrite)?;
    let create = |dir, name: u64, mode| {
        let mut node = NewNode::default();
        node.mode = mode;
        let ino = fs
            .create(dir, format!("file-{name:07}").as_bytes(), node)?
            .ino;
        fs.forget(ino, 1);
        std::io::Result::Ok(ino)
    };
    for number in 0..count.parse::<u64>()? / FILES_PER_DIRECTORY {
        let dir = create(ROOT, number, libc::S_IFDIR | 0o755)?;
        for name in 0..FILES_PER_DIRECTORY {
            fs.write(create(dir, name, libc::S_IFREG | 0o644)?, 0, &[7; 250])?;
        }
    }
    Ok(fs.close()?)
}
