# One fit on two pods: kubectl apply -f launch/kubernetes.yaml
# Set the image, built from launch/Dockerfile, and the claim: a ReadWriteMany volume with part-0.csv and part-1.csv.
# For more pods, raise completions, parallelism and NODES together. It needs Kubernetes 1.29 or later.
# For GPUs, add nvidia.com/gpu to the limits, set WORKERS to gpu, and add --device cuda to the arguments.
apiVersion: v1
kind: Service
metadata:
  name: torchadmm
spec:
  clusterIP: None # headless, so that each pod has a DNS name
  publishNotReadyAddresses: true
  selector:
    job-name: fit
---
apiVersion: batch/v1
kind: Job
metadata:
  name: fit
spec:
  completionMode: Indexed # a replacement pod keeps the index, and so the rank
  completions: 2
  parallelism: 2
  # Pod 0 holds the store, so every pod fails with it. A limit for the whole Job would count that once for each pod.
  backoffLimitPerIndex: 6
  maxFailedIndexes: 0 # the fit needs every rank
  podReplacementPolicy: Failed # a pod that is still saving keeps its rank to itself
  podFailurePolicy:
    rules:
      - action: Ignore # a drain or a preemption
        onPodConditions:
          - { type: DisruptionTarget, status: "True" }
      - action: FailJob # bad input, or no convergence: a new pod would end the same way
        onExitCodes: { containerName: fit, operator: In, values: [2, 3] }
  template:
    spec:
      subdomain: torchadmm
      restartPolicy: Never
      terminationGracePeriodSeconds: 120 # to end an iteration and save
      securityContext:
        fsGroup: 1000
      containers:
        - name: fit
          image: torchadmm
          workingDir: /data
          args: ["part-{rank}.csv", --target, label, --loss, logistic, --checkpoint, saves]
          env:
            - { name: NODES, value: "2" }
            - { name: HEAD, value: fit-0.torchadmm }
            - { name: WORKERS, value: "1" }
            - { name: TORCHADMM_RESUME_STOPPED, value: "1" } # a fit that a signal stopped exits with 143, not 3
            - { name: OMP_NUM_THREADS, value: "4" }
            - name: NODE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: { cpu: "4", memory: 8Gi }
            limits: { memory: 8Gi }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: shm, mountPath: /dev/shm }
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: torchadmm-data
        - name: shm # NCCL needs more than a container's 64 MB. It counts towards the memory limit
          emptyDir: { medium: Memory, sizeLimit: 2Gi }
