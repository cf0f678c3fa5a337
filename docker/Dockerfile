# Build from the root of a clone:  docker build -f docker/Dockerfile -t bsfem .
# On ARM, add:                     --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:13.1-slim
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 libegl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/bsfem
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY bsfem bsfem
COPY analysis analysis
COPY docker/reproduce /usr/local/bin/reproduce

# Behind a proxy that signs its own certificates, mount its CA bundle and name it here.
ARG PIP_CERT

# A base that has DOLFINx keeps its own, with the MPI and NumPy it was built against.
ENV PATH=/opt/venv/bin:${PATH}
RUN if python3 -c 'import dolfinx' 2>/dev/null; then \
        python3 -m pip install --no-cache-dir . ; \
    else \
        python3 -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir --constraint constraints.txt '.[dolfinx]' ; \
    fi \
    && rm -rf bsfem build ./*.egg-info \
    && useradd --create-home --non-unique --uid 1000 bsfem \
    && install -d -o bsfem /results

ENV OMP_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER bsfem
WORKDIR /results
CMD ["reproduce", "brusselator-2"]
