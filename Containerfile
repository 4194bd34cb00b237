FROM --platform=$BUILDPLATFORM docker.io/library/golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
RUN GOARCH=$TARGETARCH make server && GOARCH=$TARGETARCH scripts/notices >THIRD-PARTY-NOTICES && mkdir /data

# holdfast itself is static. Only holdfast-codecs needs a C library, and the codecs.
FROM docker.io/library/debian:bookworm-slim
RUN apt-get update && \
    apt-get install -y --no-install-recommends libopencore-amrwb0 libvo-amrwbenc0 libopencore-amrnb0 libopus0 libspandsp2 && \
    rm -r /var/lib/apt/lists
# For an OpenID Connect issuer's certificate.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/holdfast /src/bin/holdfast-codecs /usr/bin/
COPY --from=build /src/THIRD-PARTY-NOTICES /usr/share/doc/holdfast/
COPY --from=build --chown=65532:65532 /data /var/lib/holdfast
USER 65532:65532
WORKDIR /var/lib/holdfast
ENV HOLDFAST_DATA=/var/lib/holdfast
VOLUME /var/lib/holdfast
# Run it on the host's network: SIP and SDP name the node's address, and media takes thousands of ports.
EXPOSE 5060/udp 5060/tcp 5061/tcp 7400/tcp 8080/tcp 8080/udp
ENTRYPOINT ["/usr/bin/holdfast"]
CMD ["serve"]
