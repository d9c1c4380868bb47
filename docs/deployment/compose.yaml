# An untested example. Each owner runs one profile, on a machine of their own.
#
#   docker compose run --rm coordinator coordinator init /state/own --address HOST:9092
#   docker compose --profile coordinator up -d
#   docker compose exec coordinator vgmm coordinator admit /state/own /state/CARD.json
#   docker compose exec coordinator vgmm coordinator fit /state/own
#
#   docker compose run --rm node node init /state/own --name NAME \
#       --data /data/output.csv --timezone ZONE
#   docker compose run --rm node node join /state/own /state/roster.json
#   docker compose --profile node up -d
x-vgmm: &vgmm
  build:
    context: ../..
    dockerfile_inline: |
      FROM python:3.12-slim
      COPY pyproject.toml README.md LICENSE /source/
      COPY flwr_vertical_gmm /source/flwr_vertical_gmm
      RUN pip install --no-cache-dir /source
      ENTRYPOINT ["vgmm"]
  init: true
  restart: unless-stopped
  stop_grace_period: 1m

services:
  coordinator:
    <<: *vgmm
    profiles: [coordinator]
    command: [coordinator, start, /state/own]
    ports: ["9092:9092"]
    volumes: ["${VGMM_STATE:?name a folder for keys}:/state"]

  forecast:
    <<: *vgmm
    profiles: [coordinator]
    command: [coordinator, forecast, /state/own, --follow]
    # The SuperLink takes runs only on loopback.
    network_mode: service:coordinator
    volumes: ["${VGMM_STATE:?name a folder for keys}:/state"]

  node:
    <<: *vgmm
    profiles: [node]
    command: [node, start, /state/own]
    mem_limit: 4g
    volumes: ["${VGMM_STATE:?name a folder for keys}:/state", "${VGMM_DATA:-./data}:/data:ro"]
