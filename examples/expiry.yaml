# Deletes itself an hour after it succeeds. A failure stays for a week, to be looked at.
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: expiry}
spec:
  image: busybox:1.37
  ttl: {succeeded: 1h, failed: 7d}
  steps:
    - name: report
      run: {script: echo sent, output: text}
  outputs: {report: "<% steps.report.output %>"}
