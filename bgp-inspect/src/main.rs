fn main() -> std::process::ExitCode {
    bgp_inspect::main()
}
