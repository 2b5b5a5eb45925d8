# Migrates four tenants. Each server takes one migration at a time, from this Workflow or from any other.
apiVersion: kubeloop.dev/v1alpha1
kind: Workflow
metadata: {name: lock}
spec:
  image: busybox:1.37
  steps:
    - name: migrate
      forEach:
        items:
          - {tenant: ada, server: db1}
          - {tenant: bob, server: db1}
          - {tenant: eve, server: db2}
          - {tenant: max, server: db2}
      parallel: true
      lock: {name: "migrations-<% item.server %>"}
      run:
        command: [echo, "<% item.tenant %> on <% item.server %>"]
        output: text
  outputs: {migrated: "<% steps.migrate.output %>"}
