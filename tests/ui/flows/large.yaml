# The loop has enough items that the server needs several replies to send them. Only item 17000 fails.
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: large}
spec:
  steps:
    - name: rows
      forEach: {range: {stop: 20000}}
      parallel: true
      tolerate: 1
      steps:
        - {name: check, when: 1 / (index - 17000) == 2, wait: {duration: 0s}}
