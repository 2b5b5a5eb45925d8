# Teaches Argo CD the health of a Workflow and of a CronWorkflow. It is a patch for the ConfigMap argocd-cm: see docs/gitops.md.
data:
  resource.customizations.health.kubeloop.dev_Workflow: |
    local status = obj.status or {}
    local function health(name, message)
      return {status = name, message = message}
    end

    if (status.observedGeneration or -1) < (obj.metadata.generation or 0) then
      return health("Progressing", "waiting for the operator")
    end

    -- An annotation leaves the generation as it is, so the last run's end could pass for its answer.
    for _, verb in ipairs({"cancel", "restart", "retry", "retry-step"}) do
      local token = (obj.metadata.annotations or {})["kubeloop.dev/" .. verb] or ""
      local handled = token == ""
      for _, seen in ipairs((status.handled or {})[verb] or {}) do
        handled = handled or seen == token
      end
      if not handled then
        return health("Progressing", "waiting for the operator to " .. verb)
      end
    end

    local holding = {}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.status == "True" then
        holding[condition.type] = condition
      end
    end

    local message = status.phase or "Pending"
    if status.progress then
      message = message .. " " .. status.progress
    end
    if status.message then
      message = message .. ": " .. status.message
    end
    if holding.Outdated then
      message = message .. " (" .. (holding.Outdated.message or "outdated") .. ")"
    end

    if holding.Stalled then
      return health("Degraded", message)
    elseif holding.Ready then
      return health("Healthy", message)
    elseif status.phase == "Suspended" or status.phase == "Waiting" then
      return health("Suspended", message)
    end
    return health("Progressing", message)
  resource.customizations.health.kubeloop.dev_CronWorkflow: |
    local status = obj.status or {}
    if (status.observedGeneration or -1) < (obj.metadata.generation or 0) then
      return {status = "Progressing", message = "waiting for the operator"}
    end
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Stalled" and condition.status == "True" then
        return {status = "Degraded", message = condition.message}
      end
    end
    if obj.spec.suspend then
      return {status = "Suspended", message = status.message}
    end
    return {status = "Healthy", message = status.message or ("next at " .. (status.nextScheduleTime or "no time"))}
