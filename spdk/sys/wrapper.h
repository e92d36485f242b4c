/* The headers that the bindings are generated from, and what zcache uses of SPDK's inside. */
#include "spdk/bdev_module.h"
#include "spdk/env.h"
#include "spdk/event.h"
#include "spdk/fd.h"
#include "spdk/init.h"
#include "spdk/nvmf.h"
#include "spdk/nvmf_transport.h"
#include "spdk/rpc.h"
#include "spdk/version.h"

#include <infiniband/verbs.h>
#include <openssl/ssl.h>
#include <sys/epoll.h>

/* No installed header has these. check.c compares them with SPDK's source. */
void nvmf_qpair_abort_pending_zcopy_reqs(struct spdk_nvmf_qpair *qpair);
#if SPDK_VERSION < SPDK_VERSION_NUM(26, 5, 0)
bool nvmf_request_get_buffers_abort(struct spdk_nvmf_request *request);
#else
bool nvmf_request_get_buffers_abort(struct spdk_nvmf_request *request, struct spdk_nvmf_transport_poll_group *group);
#endif

/* How the AIO module's structure for a bdev starts. */
struct zcache_file_disk {
	void *reset[2];
	struct spdk_bdev disk;
	char *filename;
	int fd;
};
