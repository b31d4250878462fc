# The E2B template, for Python sandboxes and for whole machines. The executor sends its own code as each one starts.
FROM debian:bookworm-slim

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        curl git procps python-is-python3 python3 python3-numpy python3-sympy tree unzip vim wget zip \
    && rm -rf /var/lib/apt/lists/*
