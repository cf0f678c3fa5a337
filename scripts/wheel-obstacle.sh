#!/usr/bin/env bash
# Prints why pip's DOLFINx wheel cannot run on this machine, or nothing if it can.
if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "its wheel is for Linux x86_64, and this is $(uname -sm)"
    exit
fi
read -r _ found < <(getconf GNU_LIBC_VERSION 2>/dev/null)
if [ "$(printf '%s\n' 2.34 "${found:-0}" | sort -V | head -n 1)" != 2.34 ]; then
    echo "its wheel needs glibc 2.34 or later, and this machine has ${found:-another C library}"
fi
