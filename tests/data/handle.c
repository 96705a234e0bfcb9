// With a path, prints that file's handle, as an NFS server would keep it. With none, reads a handle
// and prints the start of its file, which is looked for on the current directory's filesystem.
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <unistd.h>

int main(int count, char **arguments) {
    union {
        struct file_handle handle;
        char bytes[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    } saved = {.handle.handle_bytes = MAX_HANDLE_SZ};
    if (count > 1) {
        int mount_id;
        if (name_to_handle_at(AT_FDCWD, arguments[1], &saved.handle, &mount_id, 0) < 0)
            err(1, "name_to_handle_at");
        return write(1, &saved, sizeof saved) != sizeof saved;
    }
    if (read(0, &saved, sizeof saved) != sizeof saved) errx(2, "no handle");
    int file = open_by_handle_at(AT_FDCWD, &saved.handle, O_RDONLY);
    if (file < 0) err(1, "open_by_handle_at");
    char start[64];
    ssize_t length = read(file, start, sizeof start);
    return length < 0 || write(1, start, length) != length;
}
