# A fit on a cluster that the Dask operator starts for it:  kubectl apply -f fit.yaml
# Edit the lines marked "edit". The operator does not retry: delete the DaskJob and apply it
# again, and the fit resumes from its checkpoint on the volume.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bigemu-fit # the service's selector, at the end, repeats this
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: bigemu-data # edit: a ReadWriteMany claim
      containers:
        - name: fit
          image: &image registry.example.com/bigemu:latest # edit
          # The operator sets DASK_SCHEDULER_ADDRESS, here and in the workers.
          command: [bigemu, fit, /data/runs.zarr, -o, /data/model.zarr] # edit
          env:
            - {name: DASK_BIGEMU__WORKER_TIMEOUT, value: 30m} # nodes may have to start first
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 10m}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
          resources: # tuning and solving run here
            limits: {cpu: "8", memory: 24G}
  cluster:
    spec:
      worker:
        replicas: 4 # edit
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "8"]
              volumeMounts: *mounts
              resources: # edit, together with --nthreads
                limits: {cpu: "8", memory: 16G}
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                limits: {cpu: "1", memory: 4G}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bigemu-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
