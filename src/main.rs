#[global_allocator]
static ALLOCATOR: tollgate::Recycler = tollgate::Recycler;

fn main() -> std::process::ExitCode {
    tollgate::run()
}
