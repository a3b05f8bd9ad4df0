# A primary, two replicas and three sentinels: docker compose -f deploy/compose.yaml up
#
# No port is published, and there is no password. Attach clients to this network, and give them the sentinels.
# The addresses are fixed, because a stopped container's name does not resolve.
# Each process rewrites its config file, so it starts from a copy in its own volume.
name: tributary

x-node: &node
  build: ..
  restart: unless-stopped
  entrypoint: [sh, -c]

x-replica: &replica
  <<: *node
  command:
    - >-
      [ -e node.conf ] || sed 's/^replicaof .*/replicaof 172.28.0.10 6379/' /etc/tributary/replica.conf >node.conf;
      exec tributary node.conf --bind 0.0.0.0 --port 6379 --protected-mode no

x-sentinel: &sentinel
  <<: *node
  command:
    - >-
      [ -e node.conf ] || sed 's/main 127.0.0.1/main 172.28.0.10/' /etc/tributary/sentinel.conf >node.conf;
      exec tributary sentinel node.conf --bind 0.0.0.0

services:
  primary:
    <<: *node
    command:
      - >-
        [ -e node.conf ] || cp /etc/tributary/primary.conf node.conf;
        exec tributary node.conf --bind 0.0.0.0 --protected-mode no
    networks: { default: { ipv4_address: 172.28.0.10 } }
    volumes: [primary:/data]
  replica1:
    <<: *replica
    networks: { default: { ipv4_address: 172.28.0.11 } }
    volumes: [replica1:/data]
  replica2:
    <<: *replica
    networks: { default: { ipv4_address: 172.28.0.12 } }
    volumes: [replica2:/data]
  sentinel1:
    <<: *sentinel
    networks: { default: { ipv4_address: 172.28.0.21 } }
    volumes: [sentinel1:/data]
  sentinel2:
    <<: *sentinel
    networks: { default: { ipv4_address: 172.28.0.22 } }
    volumes: [sentinel2:/data]
  sentinel3:
    <<: *sentinel
    networks: { default: { ipv4_address: 172.28.0.23 } }
    volumes: [sentinel3:/data]

networks:
  default:
    ipam:
      config: [{ subnet: 172.28.0.0/24, ip_range: 172.28.0.128/25 }]

volumes: { primary: {}, replica1: {}, replica2: {}, sentinel1: {}, sentinel2: {}, sentinel3: {} }
