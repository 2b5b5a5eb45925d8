# Squares 1,000 numbers. The script starts a few times in all, and not once for each item.
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: worker}
spec:
  image: busybox:1.37
  steps:
    - name: square
      forEach: {range: {start: 1, stop: 1001}}
      parallel: true
      maxConcurrent: 2
      run:
        worker: true
        # A line is like {"index":0,"item":1,...}, so its second and fourth fields are the index and the item.
        script: |
          while IFS=':,' read -r _ index _ item _; do
            echo "{\"index\": $index, \"output\": $((item * item))}"
          done >"$KUBELOOP_REPLIES"
  outputs: {last: "<% steps.square.output[999] %>"}
