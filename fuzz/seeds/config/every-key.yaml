cores: [0, 2-3]
memory: 1.5GiB
hugepages: false
rpc_socket: ~/rpc.sock
metrics: "[::1]:9420"
defaults: {cache_max: 50%, iops_limit: 150}
caches:
  - name: a
    flash: {pcie: "0000:03:00.0", namespace: 2}
    format: false
    salvage: true
    placement: arc
    chunk_kib: 1MiB
    sampler_kib: 16
    eviction: LRU
    admission: frequent
    volumes:
      - name: &first one
        disk: {path: disk.img, create: 8G, block_size: 512, unmap: true}
        uuid: 6ba7b810-9dad-11d1-80b4-00c04fd430c8
        disk_id: shelf 1
        accept_disk: true
        mode: write-back
        miss_cost: 2.5
        cache_min: 1GiB
        mirror: ""
        unmirrored_mode: write-back
        pinned: [{offset: 0, length: 64M}]
        prefetch: patterns
        prefetch_threshold: 3
        prefetch_levels: 1
        write_buffer_mib: 1G
        write_buffer_policy: 2wpr
        write_buffer_equation: 11
        write_buffer_age_ms: 500
      - {name: two, disk: {bdev: raid0}, sequential_cutoff_kib: 0}
subsystems:
  - nqn: nqn.2026-01.com.example:a
    volumes: [*first, two]
    listeners: [4420, "rdma://192.0.2.1"]
    allow_any_host: true
vhost: [{volume: two, socket: two.sock, group: kvm}]
ublk: [{volume: two, id: 3}]
