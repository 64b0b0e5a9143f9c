# From the project's root:
#   docker build -f docker/Dockerfile --target calibrant -t calibrant .
ARG BASE=debian:12-slim

FROM ${BASE} AS calibrant
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 python3-venv ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml requirements-dev.txt README.md /src/
COPY pipeline /src/pipeline
COPY cluster /src/cluster
COPY flows /src/flows
RUN python3 -m venv /opt/calibrant \
    && /opt/calibrant/bin/pip install --no-cache-dir --constraint /src/requirements-dev.txt /src
RUN useradd --create-home --uid 1000 calibrant && install -d -o calibrant /campaigns
ENV PATH=/opt/calibrant/bin:$PATH
USER calibrant
WORKDIR /campaigns
CMD ["calibrant", "--help"]

# The product beside a one-machine Slurm, for a rehearsal.
FROM calibrant AS slurm
USER root
RUN apt-get update \
    && apt-get install --yes --no-install-recommends slurmctld slurmd slurm-client munge slurm-wlm-torque \
    && rm -rf /var/lib/apt/lists/*
USER calibrant
ENV SLURM_CONF=/tmp/slurm/slurm.conf
CMD ["sh", "-c", "/src/cluster/slurm.sh start /tmp/slurm && exec sleep infinity"]
