# Every hour, counts the words of each note that is new or has changed, and reports on those. To try it with a folder:
#   mkdir -p notes/inbox && echo one two >notes/inbox/a.txt
#   kubeloop run --local examples/incremental.yaml -p bucket=notes
apiVersion: kubeloop.dev/v1alpha1
kind: CronWorkflow
metadata: {name: incremental}
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  workflow:
    image: busybox:1.37
    params: {bucket: "s3://notes"}
    storage:
      url: "<% params.bucket %>/runs"
      envFrom: [{secretRef: {name: s3}}]
    steps:
      - name: count
        forEach:
          objects: "<% params.bucket %>/inbox/**.txt"
          skipUpToDate: "<% params.bucket %>/counts/<% item.path %>"
        parallel: true
        maxConcurrent: 4
        run:
          download: {note.txt: "<% item.url %>"}
          env: [{name: NOTE, value: "<% item.path %>"}]
          script: |
            wc -w <note.txt | tr -d ' ' >count.txt
            echo "$NOTE has $(cat count.txt) words" >line.txt
          upload: {count.txt: "<% params.bucket %>/counts/<% item.path %>"}
          artifacts: [line.txt]
      - name: report
        when: size(steps.count.artifacts) > 0
        run:
          download: {lines/: "<% steps.count.artifacts %>"}
          script: cat lines/*/line.txt
          output: lines
    outputs: {report: "<% steps.report.output %>"}
