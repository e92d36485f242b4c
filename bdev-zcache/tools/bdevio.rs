//! SPDK's bdevio test suite, with its own flags, and with the zcache module.

mod launch;

launch::launch!(bdevio_main in "bdevio", "cunit");
