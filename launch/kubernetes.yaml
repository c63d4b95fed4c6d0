# One fit on two pods: kubectl apply -f launch/kubernetes.yaml
# Set the image, built from launch/Dockerfile, and the claim: a ReadWriteMany volume with part-0.csv and part-1.csv.
# For more pods, raise completions, parallelism and NODES together.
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
  backoffLimit: 6
  template:
    spec:
      subdomain: torchadmm
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      securityContext:
        fsGroup: 1000
      containers:
        - name: fit
          image: torchadmm
          workingDir: /data
          args: ["part-{rank}.csv", --target, label, --loss, logistic, --checkpoint, saves, --timeout, "120"]
          env:
            - { name: NODES, value: "2" }
            - { name: HEAD, value: fit-0.torchadmm }
            - { name: OMP_NUM_THREADS, value: "4" }
            - name: NODE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: { cpu: "4", memory: 8Gi }
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: torchadmm-data
