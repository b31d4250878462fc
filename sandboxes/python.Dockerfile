# What the Python tools find in a Docker sandbox. Any Debian or Ubuntu with Python 3.11 or later can be the base.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        procps python-is-python3 python3 \
        python3-matplotlib python3-networkx python3-numpy python3-pandas python3-scipy python3-sklearn python3-sympy \
    && rm -rf /var/lib/apt/lists/*

# For tasks on a git folder.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends git python3-pytest \
    && rm -rf /var/lib/apt/lists/*
