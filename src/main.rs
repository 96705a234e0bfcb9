fn main() -> std::process::ExitCode {
    frfs::cli::main()
}
