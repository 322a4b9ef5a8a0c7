# A nightly update, on one pod's cores:  kubectl apply -f update.yaml
# Edit the lines marked "edit". The data must be at the path that it had for the fit.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: bigemu-update
spec:
  schedule: "30 2 * * *" # edit
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  failedJobsHistoryLimit: 7
  jobTemplate:
    spec:
      activeDeadlineSeconds: 21600
      backoffLimit: 2 # for exit status 1, a run that failed
      podFailurePolicy:
        rules:
          # Bad input (2) and an update that is turned down (3) would only happen again.
          - action: FailJob
            onExitCodes: {containerName: update, operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never # podFailurePolicy requires it
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
          volumes:
            - name: data
              persistentVolumeClaim:
                claimName: bigemu-data # edit
          containers:
            - name: update
              image: registry.example.com/bigemu:latest # edit
              command: [bigemu, update, /data/model.zarr, --json] # edit
              volumeMounts:
                - {name: data, mountPath: /data}
              resources:
                limits: {cpu: "8", memory: 24G}
