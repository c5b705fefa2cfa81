# Debian 12 or a relative. docs/install.md has the lines that build and run this.
ARG BASE=debian:12-slim

FROM $BASE AS build
RUN apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
        --no-install-recommends gcc libc6-dev meson ninja-build pkg-config libevent-dev \
        libinih-dev libjansson-dev libmodbus-dev libserialport-dev
COPY . /source
RUN meson setup /build /source --prefix=/usr --buildtype=release --strip -Dtests=disabled \
        -Db_pie=true -Dc_args='-D_FORTIFY_SOURCE=2 -fstack-protector-strong' && \
    meson install -C /build --destdir /staged

FROM $BASE
RUN apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
        --no-install-recommends libatomic1 libevent-core-2.1-7 libevent-extra-2.1-7 libinih1 \
        libjansson4 libmodbus5 libserialport0 && \
    apt-get clean && rm -rf /var/lib/apt/lists/* && \
    install -d -m 1777 /run/keller-gateway
COPY --from=build /staged/usr/bin/keller-gateway /usr/bin/
COPY conf/container.conf /etc/keller-gateway/gateway.conf

# Group 20 is dialout on Debian; for another host's, add --group-add.
USER 65532:20
EXPOSE 5020
HEALTHCHECK --interval=30s --timeout=10s --start-period=10s \
    CMD ["keller-gateway", "health", "-c", "/etc/keller-gateway/gateway.conf"]
ENTRYPOINT ["keller-gateway"]
CMD ["run", "-c", "/etc/keller-gateway/gateway.conf"]
