# A rehearsal cluster: Slurm in one container, a Prefect server in another.
#   export PASSWORD=me:$(openssl rand -hex 12)
#   docker compose -f docker/compose.yaml up --build --detach
#   docker compose -f docker/compose.yaml exec slurm calibrant init pendulum
#   docker compose -f docker/compose.yaml exec slurm calibrant run pendulum --cluster /tmp/slurm/slurm.toml
# Then open http://127.0.0.1:4200 and give it $PASSWORD.
services:
  prefect:
    build: { context: .., dockerfile: docker/Dockerfile, target: calibrant }
    command: prefect server start --host 0.0.0.0  # Inside the Compose network; published on loopback only.
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${PASSWORD:?set PASSWORD to user:secret}
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /tmp/ui
      DO_NOT_TRACK: "1"
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["prefect:/home/calibrant"]

  slurm:
    build: { context: .., dockerfile: docker/Dockerfile, target: slurm }
    hostname: localhost  # Slurm listens on its host name's address.
    init: true
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${PASSWORD:?set PASSWORD to user:secret}
    volumes: ["campaigns:/campaigns"]
    depends_on: [prefect]

volumes:
  prefect:
  campaigns:
