/* Fails to compile if a declaration of wrapper.h differs from SPDK's own. It is never linked. */
#include "wrapper.h"

#include "lib/nvmf/nvmf_internal.h"
#include "lib/nvmf/transport.h"
#include "module/bdev/aio/bdev_aio.c"
#include "module/bdev/raid/bdev_raid.h"

#define MEMBER(structure, name) (((struct structure *)0)->name)
#define SAME_MEMBER(name)                                                                        \
	_Static_assert(offsetof(struct file_disk, name) == offsetof(struct zcache_file_disk, name) && \
		       __builtin_types_compatible_p(__typeof__(MEMBER(file_disk, name)),              \
						    __typeof__(MEMBER(zcache_file_disk, name))),      \
		       "the AIO module has moved " #name)

SAME_MEMBER(disk);
SAME_MEMBER(filename);
SAME_MEMBER(fd);

_Static_assert(offsetof(__typeof__(g_raid_bdev_list), tqh_first) == 0, "the list of raid bdevs has changed");
