/* The SPDK headers that the bindings are generated from. */
#include "spdk/bdev_module.h"
#include "spdk/env.h"
#include "spdk/event.h"
#include "spdk/fd.h"
#include "spdk/init.h"
#include "spdk/nvmf.h"
#include "spdk/nvmf_transport.h"
#include "spdk/rpc.h"
