# Other services reach a route at http://credlane:8080/ROUTE/, and this machine at http://127.0.0.1:8080/ROUTE/.
# Put each secret in a file that the container's user can read, then start it:
#
#   mkdir secrets && openssl rand -hex 32 >secrets/my-app-token && $EDITOR secrets/billing-secret
#   sudo chgrp -R 65532 secrets && sudo chmod -R g+rX,o= secrets
#   docker compose up
services:
  credlane:
    image: credlane
    build: { context: ../.., dockerfile: deploy/image/Dockerfile }
    pull_policy: build
    restart: unless-stopped
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9090:9090"]
    # Folders, since a mounted file does not follow an editor that saves by renaming.
    volumes:
      - ./config:/etc/credlane:ro
      - ./secrets:/run/secrets/credlane:ro
      - state:/var/lib/credlane
    healthcheck:
      test: [CMD, credlane, probe, "http://127.0.0.1:9090/readyz"]
      interval: 5s
      start_period: 1m
    stop_grace_period: 90s # the drain, and then the wait for a token call's result to be stored
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 256m

volumes:
  state: {}
