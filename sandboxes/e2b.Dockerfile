# The E2B template, for Python sandboxes and for whole machines. The executor sends its own code as each one starts.
FROM debian:bookworm-slim

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        curl git procps python-is-python3 python3 python3-pytest tree unzip vim wget zip \
        python3-matplotlib python3-networkx python3-numpy python3-pandas python3-scipy python3-sklearn python3-sympy \
    && rm -rf /var/lib/apt/lists/*
