#!/usr/bin/env bash
# Prints the Debian packages whose compiler or library this machine lacks, and names each file on stderr.
libraries=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
missing=()
lacks() { echo "missing: $1" >&2; missing+=("$2"); }

command -v "${CC:-gcc}" >/dev/null || lacks "a C compiler (${CC:-gcc})" "gcc libc6-dev"
# Gmsh links to the X libraries even with no display; pictures are drawn through EGL.
for pair in libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libXrender.so.1:libxrender1 libXcursor.so.1:libxcursor1 \
    libXft.so.2:libxft2 libXinerama.so.1:libxinerama1 libgomp.so.1:libgomp1 "libEGL.so.1:libegl1 libgl1-mesa-dri"; do
    grep -qF "${pair%%:*}" <<<"$libraries" || lacks "${pair%%:*}" "${pair#*:}"
done
echo "${missing[*]:-}"
