# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Shared by the scripts beside it, and by those in scripts/.

set -euo pipefail

say() { printf '==> %s\n' "$*" >&2; }

die() {
	printf 'dualpi2: %s\n' "$*" >&2
	exit 1
}

# logged FILE COMMAND...: keeps the output in FILE, and shows its end on failure.
logged() {
	local log=$1 job ticks=0
	shift
	"$@" >"$log" 2>&1 &
	job=$!
	while kill -0 "$job" 2>/dev/null; do
		sleep 0.2
		((++ticks % 150)) || printf '    %ds: %.70s\n' $((ticks / 5)) "$(tail -n 1 "$log")" >&2
	done
	wait "$job" && return
	# In a parallel build the cause can be far from the end.
	head -n -30 "$log" | grep -m 5 -B 2 -E 'error[:[]|\*\*\*' >&2 || true
	tail -n 30 "$log" >&2
	die "failed: $*"
}

# once STAMP KEY COMMAND...: runs COMMAND unless it has succeeded for this KEY.
once() {
	local stamp=$1 key=$2 lock
	shift 2
	exec {lock}>"$stamp.lock"
	flock "$lock"
	if [[ ! -e $stamp || $(<"$stamp") != "$key" ]]; then
		rm -f "$stamp"
		"$@"
		printf '%s' "$key" >"$stamp"
	fi
	exec {lock}>&-
}

digest() { sha256sum | cut -c1-12; }

# The release that a kernel's build directory makes modules for.
kernel_release() { sed -n 's/.*UTS_RELEASE "\(.*\)"/\1/p' "$1/include/generated/utsrelease.h"; }
