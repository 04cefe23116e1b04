# `make up` creates the key and starts this. docs/deployment.md lists the variables.

x-common: &common
  image: ${ROWFIT_IMAGE:-rowfit:local}
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-s3: &s3
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_SESSION_TOKEN:
  AWS_REGION:
  AWS_ENDPOINT_URL:

services:
  api:
    <<: *common
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${ROWFIT_BASE_IMAGE:-python:3.13-slim}
    environment:
      <<: *s3
      ROWFIT_API_KEY: ${ROWFIT_API_KEY:?run make up, which creates a key}
      ROWFIT_READ_KEY: ${ROWFIT_READ_KEY:-}
      ROWFIT_SCHEDULER: tcp://scheduler:8786
      ROWFIT_SOURCE_ROOT: /data,${ROWFIT_SOURCE_URLS:-}
      # These keep the API within its default memory limit. Raise them together.
      ROWFIT_MAX_STATE_BYTES: ${ROWFIT_MAX_STATE_BYTES:-536870912}
      ROWFIT_MAX_QUEUED_BYTES: ${ROWFIT_MAX_QUEUED_BYTES:-268435456}
    ports: ["127.0.0.1:${ROWFIT_PORT:-8000}:8000"]
    volumes:
      - state:/state
      - ${ROWFIT_DATA:-./data}:/data:ro
    networks: [front, cluster]
    mem_limit: ${ROWFIT_API_MEMORY:-4g}
    stop_grace_period: 45s

  scheduler:
    <<: *common
    command: dask scheduler --no-dashboard --dashboard-address 127.0.0.1:0
    environment:
      # A silent worker's blocks go to the others after this long.
      DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL: ${ROWFIT_WORKER_TTL:-60s}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786))"]
    networks: [cluster]
    mem_limit: ${ROWFIT_SCHEDULER_MEMORY:-1g}

  worker:
    <<: *common
    # A worker listens only on the address by which it reaches the scheduler. It exits when it
    # loses the scheduler, and the restart policy brings it back.
    command: >-
      dask worker tcp://scheduler:8786 --nthreads ${ROWFIT_WORKER_THREADS:-2} --no-nanny
      --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 30 --memory-limit 0
    environment: *s3
    healthcheck:
      disable: true
    volumes:
      - ${ROWFIT_DATA:-./data}:/data:ro
    networks: [cluster, outbound]
    scale: ${ROWFIT_WORKERS:-2}
    cpus: ${ROWFIT_WORKER_CPUS:-0}
    mem_limit: ${ROWFIT_WORKER_MEMORY:-2g}

networks:
  front:
  # dask's ports run whatever they are sent. Nothing outside the stack may reach this network.
  cluster:
    internal: true
  # For workers to read s3:// and https:// sources.
  outbound:

volumes:
  state:
