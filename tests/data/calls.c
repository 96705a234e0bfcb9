/* System calls that no shell tool makes. Runs in the current directory, as root. */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define CHECK(x) ((x) ? (void)0 : (fprintf(stderr, "line %d: %s (%m)\n", __LINE__, #x), exit(1)))
#define FAILS(x, code) CHECK((x) == -1 && errno == (code))
enum { MIB = 1 << 20 };

static int make(const char *name, const char *text) {
    int fd = open(name, O_RDWR | O_CREAT, 0644);
    CHECK(fd >= 0 && write(fd, text, strlen(text)) == (ssize_t)strlen(text));
    return fd;
}

static char first_byte(int fd) {
    char byte;
    CHECK(pread(fd, &byte, 1, 0) == 1);
    return byte;
}

static void shared_mappings(void) {
    static char model[4 * MIB], back[4 * MIB];
    int fd = make("mapped", "");
    CHECK(ftruncate(fd, sizeof model) == 0);
    char *map = mmap(NULL, sizeof model, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED);
    for (int i = 0; i < 5000; i++) {
        size_t at = rand() % sizeof model;
        map[at] = model[at] = rand();
    }
    CHECK(msync(map, sizeof model, MS_SYNC) == 0 && munmap(map, sizeof model) == 0);
    CHECK(pread(open("mapped", O_RDONLY | O_DIRECT), back, sizeof back, 0) == sizeof back);
    CHECK(memcmp(model, back, sizeof back) == 0);
}

static void renames_and_locks(void) {
    int a = make("a", "a");
    close(make("b", "b"));
    FAILS(renameat2(AT_FDCWD, "a", AT_FDCWD, "b", RENAME_NOREPLACE), EEXIST);
    CHECK(renameat2(AT_FDCWD, "a", AT_FDCWD, "b", RENAME_EXCHANGE) == 0);
    int again = open("b", O_RDWR | O_SYNC);
    CHECK(first_byte(again) == 'a' && first_byte(open("a", O_RDONLY)) == 'b');
    CHECK(flock(a, LOCK_EX) == 0);
    FAILS(flock(again, LOCK_EX | LOCK_NB), EWOULDBLOCK);
    CHECK(unlink("b") == 0 && pwrite(again, "c", 1, 0) == 1 && first_byte(a) == 'c');
}

static void holes(void) {
    static char data[3 * MIB] = {1};
    struct stat st;
    int fd = make("holes", "");
    CHECK(write(fd, data, sizeof data) == sizeof data);
    CHECK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MIB, MIB) == 0);
    CHECK(lseek(fd, 0, SEEK_HOLE) == MIB && lseek(fd, MIB, SEEK_DATA) == 2 * MIB);
    FAILS(lseek(fd, 3 * MIB, SEEK_DATA), ENXIO);
    CHECK(fstat(fd, &st) == 0 && st.st_blocks == 2 * MIB / 512);
    off_t from = 0;
    int copy = make("copy", "");
    CHECK(copy_file_range(fd, &from, copy, NULL, 10, 0) == 10 && first_byte(copy) == 1);
}

static void limits(void) {
    static char name[257], value[65536];
    memset(name, 'n', 256);
    FAILS(open(name, O_CREAT | O_RDWR, 0644), ENAMETOOLONG);
    int fd = make(name + 1, "");
    CHECK(fsetxattr(fd, "user.a", value, sizeof value, 0) == 0);
    FAILS(fsetxattr(fd, "user.b", value, sizeof value, 0), ENOSPC);
    FAILS(fsetxattr(fd, "user.a", "", 0, XATTR_CREATE), EEXIST);
    FAILS(fgetxattr(fd, "user.a", value, 1), ERANGE);
    CHECK(mkdir("links", 0755) == 0);
    for (int links = 1; links < 65000; links++) {
        sprintf(name, "links/%d", links);
        CHECK(link("copy", name) == 0);
    }
    FAILS(link("copy", "links/last"), EMLINK);
}

/* What an NFS server needs: handles that outlive the caches, and offsets that outlive a descriptor. */
static void handles_and_offsets(void) {
    struct file_handle *handle = malloc(sizeof *handle + MAX_HANDLE_SZ);
    int mount_id;
    handle->handle_bytes = MAX_HANDLE_SZ;
    close(make("exported", "e"));
    CHECK(name_to_handle_at(AT_FDCWD, "exported", handle, &mount_id, 0) == 0);
    CHECK(write(open("/proc/sys/vm/drop_caches", O_WRONLY), "2", 1) == 1);
    CHECK(first_byte(open_by_handle_at(AT_FDCWD, handle, O_RDONLY)) == 'e');

    DIR *dir = opendir(".");
    for (int i = 0; i < 4; i++) CHECK(readdir(dir) != NULL);
    long offset = telldir(dir);
    char *next = strdup(readdir(dir)->d_name);
    CHECK(unlink("early") == 0);
    dir = opendir(".");
    seekdir(dir, offset);
    CHECK(strcmp(readdir(dir)->d_name, next) == 0);
}

int main(void) {
    close(make("early", ""));
    renames_and_locks();
    holes();
    limits();
    handles_and_offsets();
    shared_mappings();
    return 0;
}
