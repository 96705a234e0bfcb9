//! A pool on scratch directories, driven through the `frfs` binary.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub const FRFS: &str = env!("CARGO_BIN_EXE_frfs");
pub const PETERSEN: &str = "code = 'petersen'\ndata_packets = 10\nrepair_delay = '1s'\n";
pub const BY_HAND: &str = "code = 'petersen'\ndata_packets = 10\nauto_repair = false\n";

/// Paths in scripts are relative to the scratch directory, which has `pool.toml`, the disks
/// `d0`, `d1`, … and the mount point `mnt`. Dropping it unmounts and removes everything.
pub struct Pool {
    dir: tempfile::TempDir,
    daemon: Option<Child>,
}

/// Waits for a condition. The limit only keeps a broken build from hanging the tests.
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "never saw {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

impl Pool {
    /// Writes the config, and nothing else.
    pub fn planned(settings: &str, disks: usize) -> Pool {
        let dir = tempfile::Builder::new()
            .prefix("frfs-test-")
            .tempdir()
            .unwrap();
        let pool = Pool { dir, daemon: None };
        let disks: Vec<_> = (0..disks).map(|disk| format!("d{disk}")).collect();
        fs::write(
            pool.path("pool.toml"),
            format!("{settings}disks = {disks:?}\n"),
        )
        .unwrap();
        pool.sh("mkdir mnt; chmod 755 .");
        pool
    }

    pub fn mounted(settings: &str, disks: usize) -> Pool {
        let mut pool = Pool::planned(settings, disks);
        pool.sh("frfs init pool.toml");
        pool.mount();
        pool
    }

    /// A mounted pool whose disks are filesystems of their own, of these sizes in MiB.
    pub fn on_drives(settings: &str, sizes: &[u32]) -> Pool {
        let mut pool = Pool::planned(settings, sizes.len());
        for (disk, size) in sizes.iter().enumerate() {
            pool.add_drive(&format!("d{disk}"), *size);
        }
        pool.sh("frfs init pool.toml");
        pool.mount();
        pool
    }

    pub fn add_drive(&self, name: &str, mebibytes: u32) {
        self.sh(&format!(
            "mount --mkdir -t tmpfs -o size={mebibytes}m none {name}"
        ));
    }

    /// Runs a script while each `call` of the daemon on the files of `disks` meets `fault`, which
    /// is in the words of strace. Returns those calls, one on each line.
    pub fn with_fault(&self, disks: &str, call: &str, fault: &str, script: &str) -> String {
        let daemon = self.daemon.as_ref().unwrap().id();
        self.sh(&format!(
            "strace -qfy -s0 -o trace -p {daemon} $(find $PWD/{disks} -type f -printf '-P %p ') \\
                 -e trace={call} -e inject={call}:{fault} &
             trap \"kill $!; wait\" EXIT
             while grep -q 'TracerPid:.0' /proc/{daemon}/task/*/status; do sleep 0.1; done
             {script}"
        ));
        self.sh(&format!("grep ' {call}(' trace || true"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn command(&self, script: &str) -> Command {
        let bin = Path::new(FRFS).parent().unwrap().display();
        let mut command = Command::new("timeout");
        let limit = std::env::var("FRFS_TEST_TIMEOUT").unwrap_or("280".into());
        command.args(["-k", "5", &limit, "bash", "-euo", "pipefail", "-c", script]);
        command.env("PATH", format!("{bin}:{}", std::env::var("PATH").unwrap()));
        command.env("SUITES", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data"));
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, script: &str) -> Output {
        self.command(script).output().unwrap()
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.run(script);
        let [out, err] = [&output.stdout, &output.stderr].map(|o| String::from_utf8_lossy(o));
        assert!(
            output.status.success(),
            "{script}: {}\n{out}\n{err}",
            output.status
        );
        out.trim().to_owned()
    }

    /// Runs a script that must end with `code` and say `words`.
    #[track_caller]
    pub fn refuses(&self, script: &str, code: i32, words: &str) {
        let output = self.run(script);
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(code), "{script}: {said}");
        assert!(
            said.contains(words),
            "{script} did not say {words:?}: {said}"
        );
    }

    /// The exit code and the report of a command such as `status`.
    #[track_caller]
    pub fn report(&self, command: &str) -> (i32, Value) {
        let output = self.run(&format!("frfs {command} pool.toml --json"));
        let report = serde_json::from_slice(&output.stdout);
        let report = report.unwrap_or_else(|_| panic!("{command} gave no JSON: {output:?}"));
        (output.status.code().unwrap(), report)
    }

    pub fn disk_state(&self, disk: &str) -> String {
        let (_, status) = self.report("status");
        let is_it = |d: &&Value| d["path"].as_str().unwrap().ends_with(&format!("/{disk}"));
        let found = status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .find(is_it)
            .unwrap();
        found["state"].as_str().unwrap().to_owned()
    }

    pub fn wait_until_healthy(&self) {
        eventually("a healthy pool", || self.report("status").0 == 0);
    }

    pub fn mount(&mut self) {
        self.mount_with("allow_other");
    }

    pub fn mount_with(&mut self, options: &str) {
        let mut command = Command::new(FRFS);
        command.args(["mount", "pool.toml", "mnt", "-f", "-o", options]);
        let log = fs::File::options()
            .create(true)
            .append(true)
            .open(self.path("daemon.log"));
        command
            .current_dir(self.dir.path())
            .stdout(Stdio::null())
            .stderr(log.unwrap());
        self.daemon = Some(command.spawn().unwrap());
        eventually("the mount", || {
            let ended = self.daemon.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "the daemon ended with {ended:?}");
            self.mounts().contains(&self.path("mnt"))
        });
        eventually("the daemon", || {
            self.run("frfs status mnt").status.code() != Some(1)
        });
    }

    pub fn unmount(&mut self) {
        self.sh("frfs unmount mnt");
        self.reap();
    }

    /// Waits for a daemon that has been told to end.
    pub fn reap(&mut self) {
        assert!(self.daemon.take().unwrap().wait().unwrap().success());
    }

    /// Makes the next reads come from the disks.
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    pub fn kill(&mut self) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.kill().unwrap();
        daemon.wait().unwrap();
        self.sh("umount -l mnt");
    }

    pub fn signal(&self, signal: &str) {
        self.sh(&format!(
            "kill -{signal} {}",
            self.daemon.as_ref().unwrap().id()
        ));
    }

    /// A number from one of the daemon's files in `/proc`.
    pub fn counter(&self, file: &str, name: &str) -> u64 {
        let text = fs::read_to_string(format!(
            "/proc/{}/{file}",
            self.daemon.as_ref().unwrap().id()
        ));
        let text = text.unwrap();
        let line = text.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    /// What `df` says is free.
    pub fn free_bytes(&self) -> u64 {
        self.sh("df -B1 --output=avail mnt | tail -1")
            .parse()
            .unwrap()
    }

    pub fn backing_bytes(&self) -> u64 {
        let total = self.run("du -csB1 d[0-9]* | tail -1 | cut -f1").stdout;
        String::from_utf8(total).unwrap().trim().parse().unwrap()
    }

    /// Writes a file of seeded random bytes.
    pub fn random_file(&self, name: &str, mebibytes: usize) {
        let mut file = fs::File::create(self.path(name)).unwrap();
        let (mut rng, mut chunk) = (fastrand::Rng::with_seed(mebibytes as u64), vec![0; 1 << 20]);
        for _ in 0..mebibytes {
            rng.fill(&mut chunk);
            file.write_all(&chunk).unwrap();
        }
    }

    /// Makes an empty file on the mount, with 60,000 bytes of metadata.
    pub fn heavy_inode(&self, name: u32) -> std::io::Result<()> {
        let file = fs::File::create(self.path(&format!("mnt/{name}")))?;
        let flags = rustix::fs::XattrFlags::CREATE;
        Ok(rustix::fs::fsetxattr(
            file,
            "user.a",
            &[b'x'; 60_000],
            flags,
        )?)
    }

    /// Copies in the sample that [`Pool::verify`] compares.
    pub fn fill(&self, mebibytes: usize) {
        self.random_file("big", mebibytes);
        self.sh("cp big mnt/; cp -a /usr/include/linux mnt/; sync mnt");
    }

    pub fn verify(&self) {
        self.sh("cmp big mnt/big; diff -r --no-dereference /usr/include/linux mnt/linux");
    }

    fn mounts(&self) -> Vec<PathBuf> {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let points = table.lines().filter_map(|line| line.split(' ').nth(1));
        points
            .map(PathBuf::from)
            .filter(|point| point.starts_with(self.dir.path()))
            .collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = (daemon.kill(), daemon.wait());
        }
        if std::thread::panicking() {
            eprintln!(
                "{}",
                fs::read_to_string(self.path("daemon.log")).unwrap_or_default()
            );
        }
        for point in self.mounts().iter().rev() {
            let _ = Command::new("timeout")
                .args(["20", "umount", "-lc"])
                .arg(point)
                .status();
        }
    }
}
