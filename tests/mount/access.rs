//! What other users can and cannot do to a mount.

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
