# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Where the toolchain root keeps things, for the scripts that run outside it.

host_cache() { echo "${XDG_CACHE_HOME:-$HOME/.cache}/dualpi2"; }

# Each checkout builds apart, because make and cargo go by file times.
host_build() { echo "$(host_cache)/build/$(digest <<<"$1")"; }

# built_program CHECKOUT NAME sets `program` to a command that runs it out here, where it sees the
# user's files, with the libraries that it was built for.
built_program() {
	local libraries
	libraries=$(host_cache)/root-base/usr/lib/x86_64-linux-gnu
	# shellcheck disable=SC2034
	program=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" "$(host_build "$1")/bin-amd64/$2")
}
