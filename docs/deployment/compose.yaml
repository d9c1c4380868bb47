# An example that passes `docker compose config`, and has never been run.
# Each owner runs one profile, on a machine of their own.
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
      RUN pip install --no-cache-dir "/source[sql]" "psycopg[binary]"
      ENTRYPOINT ["vgmm"]
  init: true
  restart: unless-stopped
  stop_grace_period: 1m

x-on-the-coordinators-network: &on-the-coordinators-network
  <<: *vgmm
  profiles: [coordinator]
  network_mode: service:network
  depends_on:
    network: {condition: service_started, restart: true}
  volumes: ["${VGMM_STATE:?name a folder for keys}:/state"]

services:
  # The SuperLink takes runs only on loopback, so the coordinator and the forecast service share a
  # network. A container's network ends with it, so this idle one holds it while they restart.
  network:
    <<: *vgmm
    profiles: [coordinator]
    entrypoint: [sleep, infinity]
    ports: ["9092:9092"]
    mem_limit: 64m

  coordinator:
    <<: *on-the-coordinators-network
    command: [coordinator, start, /state/own]
    mem_limit: 8g

  forecast:
    <<: *on-the-coordinators-network
    command: [coordinator, forecast, /state/own, --follow]
    # Its forecasts and refits run in the coordinator's container.
    mem_limit: 1g

  node:
    <<: *vgmm
    profiles: [node]
    command: [node, start, /state/own]
    # For a database, set this where you run docker compose.
    environment: [VGMM_DATABASE_URL]
    mem_limit: 4g
    volumes: ["${VGMM_STATE:?name a folder for keys}:/state", "${VGMM_DATA:-./data}:/data:ro"]
