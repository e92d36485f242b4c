//! `libzcache_bdev.a`, with which an SPDK application gains the module; see `docs/embedding.md`.

/// Runs before `main`, like the constructors of SPDK's own modules. An application names this symbol
/// to the linker as undefined, which pulls the module out of the archive.
#[used]
#[unsafe(export_name = "zcache_bdev_module")]
#[unsafe(link_section = ".init_array")]
pub static CONSTRUCTOR: extern "C" fn() = register;

extern "C" fn register() {
    bdev_zcache::register();
}
