//! What other users can and cannot do to a mount.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use crate::harness::{PETERSEN, Pool};

const NOBODY: &str = "nobody() { setpriv --reuid=65534 --regid=65534 --clear-groups \"$@\"; }";

#[test]
fn setuid_and_setgid_go_exactly_when_they_do_on_a_local_filesystem() {
    let pool = Pool::mounted(PETERSEN, 10);
    let outcomes = |dir: &str| {
        pool.sh(&format!(
            "{NOBODY}; mkdir {dir}; cd {dir}; echo new >source
             for owner in 0:0 0:65534 65534:0; do for mode in 6755 4777 2775 2666 644; do
                 for change in 'nobody chown : f' 'chown : f' 'nobody truncate -s1 f' \
                     'nobody fallocate -l9999 f' 'nobody echo more >>f' 'nobody cat source 1<>f' \
                     'nobody chown : f 3>>other'; do
                     echo old >f; chown $owner f; chmod $mode f
                     eval \"$change\" 2>/dev/null && result=done || result=refused
                     echo $owner $mode \"$change\" $result $(stat -c %a f)
                 done
             done; done"
        ))
    };
    let (local, ours) = (outcomes("local"), outcomes("mnt/dir"));
    assert!(ours.contains("0:0 6755 nobody chown : f refused 6755"));
    assert!(ours.contains("0:0 6755 nobody echo more >>f done 755"));
    for (local, ours) in local.lines().zip(ours.lines()) {
        assert_eq!(ours, local);
    }
}

#[test]
fn allow_root_keeps_other_users_from_what_the_kernel_has_cached() {
    let mut pool = Pool::planned(PETERSEN, 10);
    pool.sh("frfs init pool.toml");
    pool.mount_with("allow_root");
    pool.sh(
        "mkdir mnt/dir view; echo private >mnt/dir/f; chmod 666 mnt/dir/f; ln -s f mnt/dir/link
         touch single; mount --bind mnt/dir view; mount --bind mnt/dir/f single",
    );
    for attempt in [
        "cat view/f",
        "cat single",
        "stat view/f",
        "ls view",
        "readlink -v view/link",
        "dd of=view/f conv=notrunc",
        "dd of=single conv=notrunc",
    ] {
        let warm = "cat view/f view/link single; ls -l view";
        pool.refuses(
            &format!("{NOBODY}; {warm}; nobody {attempt}"),
            if attempt.starts_with("ls") { 2 } else { 1 },
            "Permission denied",
        );
    }
    assert_eq!(pool.sh("cat mnt/dir/f"), "private");
}

#[test]
fn sockets_of_another_user_hold_up_no_command() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    let device = pool.sh("findmnt -no MAJ:MIN mnt");
    // Names that sort first. The first kind never accepts, and the second has a full queue too.
    let _sockets = std::thread::spawn(move || {
        // SAFETY: the bare system call takes three numbers, and changes this thread alone.
        let changed = unsafe { libc::syscall(libc::SYS_setresuid, -1, 65534, -1) };
        assert_eq!(changed, 0);
        let listen = |number: u32| {
            let name = SocketAddr::from_abstract_name(format!("frfs/{device}/-{number}")).unwrap();
            let listener = UnixListener::bind_addr(&name).unwrap();
            let filler = number.is_multiple_of(2).then(|| {
                rustix::net::listen(&listener, 0).unwrap();
                UnixStream::connect_addr(&name).unwrap()
            });
            (listener, filler)
        };
        (0..20).map(listen).collect::<Vec<_>>()
    })
    .join()
    .unwrap();
    assert_eq!(pool.report("status").0, 0);
    pool.unmount();
}
