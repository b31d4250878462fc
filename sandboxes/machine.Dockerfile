# A whole machine, with the programs that AgentBench's tasks expect. Any Debian or Ubuntu can be the base.
ARG BASE_IMAGE=ubuntu:24.04
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates curl git less procps python3 python3-pip tree unzip vim wget zip \
    && rm -rf /var/lib/apt/lists/*
