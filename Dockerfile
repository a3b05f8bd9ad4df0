FROM rust:1.95-bookworm AS build
COPY . /source
RUN cargo install --locked --path /source --root /usr/local

FROM debian:bookworm-slim
RUN useradd --system --home-dir /data tributary && install -d -o tributary /data
COPY --from=build /usr/local/bin/tributary /usr/local/bin/
COPY deploy/*.conf /etc/tributary/
USER tributary
WORKDIR /data
VOLUME /data
EXPOSE 6379 26379
# A published port is not loopback, so set a password, or pass --protected-mode no.
ENTRYPOINT ["tributary"]
