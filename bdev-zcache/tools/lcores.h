/*
 * Included ahead of SPDK's programs. bdevio presets a mask of three cores, and SPDK refuses --lcores
 * once there is a mask. This makes the preset a mere default, so that bdevio runs on fewer cores.
 */
#include "spdk/event.h"

static inline spdk_app_parse_args_rvals_t
parse_args_with_default_mask(int argc, char **argv, struct spdk_app_opts *opts, const char *letters,
			     const struct option *words, int (*parse)(int, char *), void (*usage)(void))
{
	const char *preset = opts->reactor_mask;
	spdk_app_parse_args_rvals_t result;

	opts->reactor_mask = NULL;
	result = spdk_app_parse_args(argc, argv, opts, letters, words, parse, usage);
	if (!opts->reactor_mask && !opts->lcore_map) {
		opts->reactor_mask = preset;
	}
	return result;
}

#define spdk_app_parse_args parse_args_with_default_mask
