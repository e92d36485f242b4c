//! SPDK's bdevperf, with its own flags, and with the zcache module.

mod launch;

launch::launch!(bdevperf_main in "bdevperf");
