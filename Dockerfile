# docker build -t demand-trainer:cpu .
# docker build -t demand-trainer:cuda --build-arg EXTRAS=cuda .
# docker build -t demand-trainer:tpu --build-arg EXTRAS=tpu .
FROM python:3.11-slim-bookworm

ARG EXTRAS=""
COPY pyproject.toml constraints.txt README.md /src/
COPY conf /src/conf
COPY trainer /src/trainer
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[tensorboard${EXTRAS:+,$EXTRAS}]" \
    && useradd --uid 10001 --no-create-home --home-dir /tmp trainer \
    && install -d -o trainer -g trainer /data

# Caches go under HOME, and /tmp is writable even when the root file system is not.
ENV HOME=/tmp PYTHONUNBUFFERED=1
USER 10001
WORKDIR /data
ENTRYPOINT ["demand-trainer"]
CMD ["--help"]
