# A KubeRay cluster that fits gpu-edge.yaml. See docs/clusters.md.
# The image's Ray and Python versions must be the driver's. Its machines need greenlet, which each
# installs as it starts; for a site with no route to a package index, build it into the image.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: dcesh
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
  headGroupSpec:
    labels: {role: db}
    rayStartParams: {}
    template:
      spec:
        containers:
          - name: ray-head
            image: rayproject/ray:2.61.0-py311
            command: [pip, install, greenlet]  # KubeRay runs `ray start` after this
            # With these on every machine, an edge site survives two minutes off the network.
            env: &patience
              - {name: RAY_health_check_timeout_ms, value: "2000"}
              - {name: RAY_health_check_failure_threshold, value: "70"}
              - {name: RAY_grpc_keepalive_timeout_ms, value: "300000"}
              - {name: RAY_grpc_client_keepalive_timeout_ms, value: "300000"}
              - {name: RAY_gcs_rpc_server_reconnect_timeout_s, value: "360"}
              # Each device or notebook holds two of these threads on the head.
              - {name: RAY_CLIENT_SERVER_MAX_THREADS, value: "1000"}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
              - {name: client, containerPort: 10001}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
            volumeMounts: &saves
              - {name: saves, mountPath: /home/ray/.dcesh}
        volumes: &volumes
          - {name: saves, persistentVolumeClaim: {claimName: dcesh}}
        securityContext: &writable {fsGroup: 100}  # the group of the image's user
  workerGroupSpecs:
    - groupName: gpu
      replicas: 1
      minReplicas: 1
      maxReplicas: 1
      rayStartParams: {}
      template:
        spec:
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: ray-worker
              image: rayproject/ray:2.61.0-py311-gpu
              command: [pip, install, greenlet]
              env: *patience
              # At SIGTERM, Ray ends its actors at once. This notice lets durable objects save first.
              lifecycle: &notice
                preStop:
                  exec:
                    command:
                      - bash
                      - -lc
                      - >-
                        ray drain-node --reason DRAIN_NODE_REASON_PREEMPTION
                        --reason-message "its pod is ending" --deadline-remaining-seconds 20;
                        sleep 15
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: 1}
              volumeMounts: *saves
          volumes: *volumes
          securityContext: *writable
    - groupName: edge
      replicas: 1
      minReplicas: 1
      maxReplicas: 1
      labels: {site: factory}
      rayStartParams:
        resources: '"{\"camera\": 1}"'
      template:
        spec:
          nodeSelector:
            site: factory  # kubectl label node NAME site=factory
          containers:
            - name: ray-worker
              image: rayproject/ray:2.61.0-py311
              command: [pip, install, greenlet]
              env: *patience
              lifecycle: *notice
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
---
# A named network keeps its record and its durable objects here, so that they outlast the pods.
# The edge site is too far away to mount it: give a locus there a URL as its `storage_path`.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dcesh
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
