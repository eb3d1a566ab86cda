# From the project's root:
#   docker build -f docker/Dockerfile -t fem-rom .                              the pinned wheels, x86-64
#   docker build -f docker/Dockerfile -t fem-rom --build-arg SCALAR=complex .   the same, complex
#   docker build -f docker/Dockerfile -t fem-rom --target official .            DOLFINx's own image, also arm64
ARG BASE=debian:trixie-slim
ARG OFFICIAL=dolfinx/dolfinx:v0.11.0

FROM ${OFFICIAL} AS official
COPY . /opt/fem_rom
RUN python3 -m pip install --no-cache-dir --editable "/opt/fem_rom[test]" && chmod -R a+rX /opt/fem_rom
ENV HOME=/tmp PYTEST_ADDOPTS="-p no:cacheprovider"
WORKDIR /results
RUN chown 1000:1000 /results
USER 1000:1000
ENTRYPOINT ["sh", "/opt/fem_rom/docker/entrypoint"]
CMD ["demo"]

FROM ${BASE} AS wheels
ARG SCALAR=real
RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3 python3-dev python3-venv \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 libegl1 xvfb xauth \
    && rm -rf /var/lib/apt/lists/*
COPY . /opt/fem_rom
RUN cd /opt/fem_rom && PIP_NO_CACHE_DIR=1 SCALAR=${SCALAR} sh .ci/setup /opt/venv test && chmod -R a+rX /opt/fem_rom
# Whichever user runs the container, the caches of compiled forms and meshes can be written under /tmp.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PYTEST_ADDOPTS="-p no:cacheprovider"
WORKDIR /results
RUN useradd --uid 1000 --home-dir /tmp fem && chown fem:fem /results
USER 1000:1000
ENTRYPOINT ["sh", "/opt/fem_rom/docker/entrypoint"]
CMD ["demo"]
