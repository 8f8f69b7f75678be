FROM python:3.11.9-slim-bookworm AS base

RUN apt-get update \
    && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/dcbms
COPY pyproject.toml constraints.txt README.md ./
COPY dcbms dcbms
RUN pip install --no-cache-dir --constraint constraints.txt . && rm -r dcbms
COPY jobs jobs
COPY conf conf

# The owner of the mounted folder. Hadoop refuses to run as an id that has no account.
ARG UID=1000
RUN useradd --uid "$UID" --create-home dcbms
USER dcbms
ENV SPARK_HOME=/usr/local/lib/python3.11/site-packages/pyspark

# Spark starts a pod with the argument `driver` or `executor`, which this script serves.
FROM base AS kubernetes
COPY conf/kubernetes-entrypoint.sh /opt/entrypoint.sh
WORKDIR /home/dcbms
ENTRYPOINT ["bash", "/opt/entrypoint.sh"]

FROM base
CMD ["dcbms", "--help"]
