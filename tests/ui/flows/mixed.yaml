# A run that fails. It has every kind of nesting, and an item whose name is HTML, which must be shown as text.
apiVersion: kubeloop.dev/v1alpha1
kind: WorkflowTemplate
metadata: {name: greet}
spec:
  steps:
    - {name: hello, wait: {duration: 0s}}
  finally:
    - {name: bye, wait: {duration: 0s}}
---
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: mixed}
spec:
  image: busybox:1.37
  params: {template: greet}
  onFailure: finish
  steps:
    - name: named
      call: {template: greet}
    - name: chosen
      needs: []
      call: {template: "<% params.template %>"}
    - name: outer
      needs: []
      forEach: {items: [2, 3]}
      steps:
        - name: tasks
          forEach: {range: {stop: "<% item %>"}}
          run: {script: echo inner}
    - name: tasks
      needs: [named, chosen]
      forEach:
        items:
          - {name: a, parallel: true}
          - {name: <img src=x onerror=alert(1)>, parallel: true}
          - {name: c, parallel: false}
          - {name: d, parallel: true}
      parallelItems: true
      maxConcurrent: 2
      onFailure: finish
      retry: {limit: 1, delay: 1ms}
      run:
        env: [{name: TASK, value: "<% item.name %>"}]
        script: echo "$TASK, try $KUBELOOP_ATTEMPT" >&2; [ "$LOOP_INDEX" != 1 ] && echo "did $TASK"
        output: text
      afterBatch:
        - {name: merge, wait: {duration: 0s}}
    - name: report
      needs: [tasks, outer]
      run: {script: "true"}
  finally:
    - {name: clean, wait: {duration: 0s}}
