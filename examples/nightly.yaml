# Exports the previous day's orders every night. `kubeloop run --local examples/nightly.yaml` runs it once, now.
apiVersion: kubeloop.dev/v1alpha1
kind: CronWorkflow
metadata: {name: nightly}
spec:
  schedule: "0 3 * * *"
  timeZone: Europe/Oslo
  concurrencyPolicy: Forbid
  startingDeadline: 6h
  workflow:
    image: busybox:1.37
    steps:
      - name: export
        forEach: {items: [north, south]}
        parallel: true
        run:
          env: [{name: UNTIL, value: "<% workflow.scheduledAt %>"}]
          script: echo "exported $LOOP_ITEM up to $UNTIL"
          output: text
    outputs: {report: "<% steps.export.output %>"}
