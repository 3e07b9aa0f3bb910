# From the top of the checkout: docker build -f deploy/image/Dockerfile -t credlane .

FROM docker.io/library/rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin credlane && deploy/image/assemble target/release/credlane /image

FROM scratch
COPY --from=build /image/root /
# A volume mounted here takes this owner, so that `state.dir` can name it.
COPY --from=build --chown=65532:65532 /image/state /var/lib/credlane
ENV PATH=/usr/bin CREDLANE_CONFIG=/etc/credlane/credlane.toml
USER 65532:65532
ENTRYPOINT ["/usr/bin/credlane"]
CMD ["serve"]
