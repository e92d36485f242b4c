caches:
  - name: a
    flash: {malloc: 64MiB, zone_size: 1MiB}
    volumes:
      - name: far
        disk:
          nvme_tcp:
            address: 127.0.0.1
            nqn: nqn.2026-01.com.example:shelf
            host_nqn: &host nqn.2026-01.com.example:host
            dhchap_key_file: host.key
            tls_key_file: "/etc/zcache/tls.key"
            reconnect_timeout_s: 30
            fence: true
subsystems:
  - nqn: nqn.2026-01.com.example:a
    volumes: [far]
    listeners: ["[::1]:4421"]
    hosts:
      - nqn: *host
        dhchap_key_file: 'host.key'
        dhchap_controller_key_file: ~/controller.key
        tls_key_file: >-
          tls.key
