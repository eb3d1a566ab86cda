# From the project's root:
#   docker build -f docker/Dockerfile -t fem-rom .                              the pinned wheels, x86-64
#   docker build -f docker/Dockerfile -t fem-rom --build-arg SCALAR=complex .   the same, complex
#   docker build -f docker/Dockerfile -t fem-rom --target official .            DOLFINx's own image, also arm64
#
# The install is editable, and is made on empty packages before the source is copied in. So an edit of the source
# repeats the last steps alone. The user is a number with no account, since some bases have an account 1000 already.
ARG BASE=debian:trixie-slim
ARG OFFICIAL=dolfinx/dolfinx:v0.11.0

FROM ${OFFICIAL} AS official
COPY pyproject.toml docker/skeleton /opt/fem_rom/
RUN cd /opt/fem_rom && python3 skeleton && python3 -m pip install --no-cache-dir --editable ".[test]"
COPY . /opt/fem_rom
ENV HOME=/tmp USER=fem PYTEST_ADDOPTS="-p no:cacheprovider"
WORKDIR /results
RUN chmod -R a+rX /opt/fem_rom && chown 1000:1000 /results
USER 1000:1000
ENTRYPOINT ["sh", "/opt/fem_rom/docker/entrypoint"]
CMD ["demo"]

FROM ${BASE} AS wheels
ARG SCALAR=real
RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3 python3-dev python3-venv \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 libegl1 xvfb xauth \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml constraints.txt .ci/setup docker/skeleton /opt/fem_rom/
RUN cd /opt/fem_rom && python3 skeleton && PIP_NO_CACHE_DIR=1 SCALAR=${SCALAR} sh setup /opt/venv test && rm setup
COPY . /opt/fem_rom
# Whichever user runs the container, the caches of compiled forms and meshes can be written under /tmp.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp USER=fem PYTEST_ADDOPTS="-p no:cacheprovider"
WORKDIR /results
RUN chmod -R a+rX /opt/fem_rom && chown 1000:1000 /results
USER 1000:1000
ENTRYPOINT ["sh", "/opt/fem_rom/docker/entrypoint"]
CMD ["demo"]
