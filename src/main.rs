fn main() -> std::process::ExitCode {
    tributary::run(std::env::args_os().skip(1).collect())
}
