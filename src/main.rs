fn main() -> std::process::ExitCode {
    credlane::main()
}
