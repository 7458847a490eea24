# The server:     docker compose -f docker/compose.yaml up --build
# And a replay:   SCAN=/path/to/scan.h5 OUT=$PWD RUN_AS=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --rm replay
name: epitracr

x-epitracr: &epitracr
  image: epitracr
  build:
    context: ..
    dockerfile: docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  server:
    <<: *epitracr
    ports: ["127.0.0.1:9002:9002"]
    volumes: ["state:/var/lib/epitracr", "/tmp"]
    stop_grace_period: 30s
    restart: unless-stopped

  replay:
    <<: *epitracr
    profiles: [replay]
    depends_on:
      server:
        condition: service_healthy
    user: ${RUN_AS:-10001}
    working_dir: /out
    volumes: ["${SCAN:-./scan.h5}:/scan:ro", "${OUT:-.}:/out"]
    command: [replay, /scan, -o, images.h5, --host, server]
    healthcheck:
      disable: true

volumes:
  state:
