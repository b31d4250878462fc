# Goes on top of python.Dockerfile, or of a user's image, so that the branches of a tree can share one container.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
USER 0:0

# Each branch has its own files at /sandbox/own while it runs, so whatever can be written must lead there.
# bash stands in for sh because dash gives up when a signal interrupts a fork that waits for the supervisor.
RUN for program in bash python3; do command -v $program || { echo "The image needs $program."; exit 1; }; done \
    && rm -rf /tmp /home/sandbox \
    && mkdir -p /home \
    && ln -s /sandbox/own/tmp /tmp \
    && ln -s /sandbox/own/work /home/sandbox \
    && echo 'sandbox:x:61000:61000::/home/sandbox:/bin/bash' >> /etc/passwd \
    && echo 'sandbox:x:61000:' >> /etc/group \
    && { [ /bin/sh -ef "$(command -v bash)" ] || ln -sf "$(command -v bash)" /bin/sh; }
