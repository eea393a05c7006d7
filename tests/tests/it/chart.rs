//! The Helm chart against the real API server. No kubelet runs, so crun starts the pod that the server has stored.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use crate::image::CAPABILITIES;
use crate::packages::{NATIVE, VERSION};
use crate::prelude::*;

const REPOSITORY: &str = "--set image.repository=registry.example/bgp-inspect";

fn chart() -> PathBuf {
    workspace().join("packaging/helm/bgp-inspect")
}

/// Runs a Helm command on the chart, with these values.
fn helm(cluster: &Cluster, arguments: &str, values: &Value) -> Outcome {
    let folder = folder();
    let file = folder.path().join("values.json");
    fs::write(&file, values.to_string()).unwrap();
    Outcome::of(cluster.helm(arguments).arg(chart()).arg("--values").arg(file))
}

/// Installs or upgrades the release, and returns the template of its pods.
fn install(cluster: &Cluster, values: &Value) -> Value {
    let outcome = helm(cluster, &format!("upgrade --install {REPOSITORY} bgp-inspect"), values);
    assert_eq!(outcome.code, 0, "{}", outcome.log);
    get(cluster, "daemonset/bgp-inspect")["spec"]["template"].clone()
}

fn get(cluster: &Cluster, object: &str) -> Value {
    serde_json::from_str(&run(&mut cluster.kubectl(&format!("get --output json {object}")))).unwrap()
}

fn apply(cluster: &Cluster, manifest: &str, options: &str) {
    let folder = folder();
    let file = folder.path().join("manifest");
    fs::write(&file, manifest).unwrap();
    run(cluster.kubectl(&format!("apply --validate=strict {options} --filename")).arg(file));
}

/// The Prometheus Operator's kind, without its schema.
fn define_pod_monitors(cluster: &Cluster) {
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let definition = json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": "podmonitors.monitoring.coreos.com"},
        "spec": {
            "group": "monitoring.coreos.com",
            "scope": "Namespaced",
            "names": {"kind": "PodMonitor", "plural": "podmonitors"},
            "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
        },
    });
    apply(cluster, &definition.to_string(), "");
    wait_until("the new kind", || Outcome::of(&mut cluster.kubectl("get podmonitors")).code == 0);
}

fn every_option() -> Value {
    let node_term = json!({"matchExpressions": [{"key": "bgp", "operator": "Exists"}]});
    json!({
        "image": {"tag": "1", "pullPolicy": "Always", "pullSecrets": ["registry"]},
        "config": "asn = 4200000000\n",
        "secrets": ["slack", "pager.example"],
        "interfaces": ["any"],
        "extraArgs": ["--format", "json"],
        "env": [{"name": "HTTPS_PROXY", "value": "http://192.0.2.9:3128"}],
        "metrics": {"address": "[::1]", "port": 9180},
        "podMonitor": {"enabled": true, "labels": {"release": "prometheus"}},
        "seccompProfile": {"type": "RuntimeDefault"},
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [node_term]}}},
        "priorityClassName": "system-node-critical",
        "podAnnotations": {"note": "true"},
        "podLabels": {"team": "network"},
        "maxUnavailable": 2,
    })
}

#[test]
#[ignore = "needs Helm and Kubernetes"]
fn the_api_server_takes_it_with_no_option_and_with_all_and_mistakes_are_named() {
    needs_root!();
    let Some(cluster) = Cluster::start() else { return };
    define_pod_monitors(&cluster);
    for values in [json!({}), every_option()] {
        let lint = helm(&cluster, &format!("lint --strict {REPOSITORY}"), &values);
        assert_eq!(lint.code, 0, "{}", lint.out);
        let rendered = helm(&cluster, &format!("template {REPOSITORY} other"), &values);
        apply(&cluster, &rendered.out, "--dry-run=server");
    }
    for (values, words) in [
        (json!({}), "set image.repository"),
        (json!({"hook": "tcx"}), "hook"),
        (json!({"interface": ["eth0"]}), "interface"),
        (json!({"config": {"asn": 64500}}), "config"),
    ] {
        let refusal = helm(&cluster, "template other", &values);
        assert!(refusal.code == 1 && refusal.log.contains(words), "{}", refusal.log);
    }

    let plain = install(&cluster, &json!({}));
    assert_eq!(plain["spec"]["containers"][0]["image"], format!("registry.example/bgp-inspect:{VERSION}"));
    assert_eq!(
        get(&cluster, "daemonset/bgp-inspect")["metadata"]["labels"]["helm.sh/chart"],
        format!("bgp-inspect-{VERSION}")
    );
    assert_eq!(get(&cluster, "podmonitors")["items"], json!([]));

    let pod = install(&cluster, &every_option());
    let checksum = |pod: &Value| present(&pod["metadata"]["annotations"]["checksum/config"]).clone();
    assert_ne!(checksum(&plain), checksum(&pod));
    let container = &pod["spec"]["containers"][0];
    assert_eq!(container["readinessProbe"]["httpGet"]["host"], "::1");
    let monitor = &get(&cluster, "podmonitor/bgp-inspect")["spec"];
    let labels = &pod["metadata"]["labels"];
    assert!(monitor["selector"]["matchLabels"].as_object().unwrap().iter().all(|(name, value)| labels[name] == *value));
    assert_eq!(labels[monitor["jobLabel"].as_str().unwrap()], "bgp-inspect", "the job that the alert rules expect");
    assert_eq!(monitor["podMetricsEndpoints"][0]["port"], *present(&container["ports"][0]["name"]));
}

/// Makes the folder of one of the pod's volumes under `node`, as a kubelet would.
fn volume(cluster: &Cluster, volume: &Value, node: &Path) -> PathBuf {
    let own_name = volume["name"].as_str().unwrap();
    let folder = node.join(volume["hostPath"]["path"].as_str().map_or(own_name, |path| path.trim_start_matches('/')));
    fs::create_dir_all(&folder).unwrap();
    if let Some(name) = volume["configMap"]["name"].as_str() {
        for (key, text) in get(cluster, &format!("configmap/{name}"))["data"].as_object().unwrap() {
            fs::write(folder.join(key), text.as_str().unwrap()).unwrap();
        }
    }
    if let Some(name) = volume["secret"]["secretName"].as_str() {
        for key in get(cluster, &format!("secret/{name}"))["data"].as_object().unwrap().keys() {
            let mut decode = cluster.kubectl(&format!("get secret/{name} --template"));
            fs::write(folder.join(key), run(decode.arg(format!("{{{{.data.{key} | base64decode}}}}")))).unwrap();
        }
    }
    folder
}

/// The image with the pod's arguments, user, capabilities and volumes.
fn bundle(cluster: &Cluster, pod: &Value, node: &Path) -> Bundle {
    let container = &pod["containers"][0];
    let security = &container["securityContext"];
    assert_eq!([&pod["hostNetwork"], &security["readOnlyRootFilesystem"]], [true, true]);
    assert_eq!([&security["privileged"], &security["allowPrivilegeEscalation"]], [false, false]);
    assert_eq!(security["capabilities"], json!({"drop": ["ALL"], "add": CAPABILITIES}));

    let mut bundle = Bundle::unpack(&NATIVE.image());
    bundle.set_arguments(&strings(&container["args"]));
    bundle.set_user(count(&security["runAsUser"]));
    bundle.set_capabilities(&strings(&security["capabilities"]["add"]));
    for mount in container["volumeMounts"].as_array().unwrap() {
        let source = pod["volumes"].as_array().unwrap().iter().find(|volume| volume["name"] == mount["name"]).unwrap();
        bundle.mount(&volume(cluster, source, node), mount["mountPath"].as_str().unwrap(), mount["readOnly"] == true);
    }
    bundle
}

#[test]
#[ignore = "needs Helm, Kubernetes and `cargo xtask dist --all`"]
fn its_pod_pages_a_leak_keeps_it_across_a_restart_and_is_not_ready_while_blind() {
    needs_root!();
    let Some(cluster) = Cluster::start() else { return };
    run(&mut cluster.kubectl("create secret generic pager --from-literal url=http://127.0.0.1:8080/"));
    let sink = "[alerts]\ngroup-wait = 0\n[[sink]]\ntype = 'webhook'\nurl-file = '/etc/secrets/pager/url'\n";
    let pod = &install(&cluster, &json!({"config": format!("{CONFEDERATION}{sink}"), "secrets": ["pager"]}))["spec"];
    let (pair, node) = (Pair::create(), folder());
    let bundle = bundle(&cluster, pod, node.path());
    drop(cluster);

    let container = &pod["containers"][0];
    let start = || {
        let mut sensor = bundle.start(&pair.near);
        sensor.wait_for_probe(&strings(&container["startupProbe"]["exec"]["command"]));
        sensor
    };
    let port = &container["ports"][0];
    let probe = &container["readinessProbe"]["httpGet"];
    assert_eq!(probe["port"], port["name"]);
    let readiness = || pair.near.get(count(&port["containerPort"]) as u16, probe["path"].as_str().unwrap()).unwrap().0;

    let pager = pair.near.enter(|| TcpListener::bind("127.0.0.1:8080")).unwrap();
    let mut sensor = start();
    let session = pair.session(OUTWARD);
    leak(&session);
    assert_eq!(serve(&pager, "200 OK")["alerts"][0]["rule"], LEAK);
    assert_eq!(readiness(), 200, "a router's fault is not the sensor's");
    assert!(run(&mut sensor.exec(&["bgp-inspect", "stats", "--format", "json"])).contains(r#""hook":"tc""#));

    sensor.process.signal(Signal::SIGTERM);
    assert!(sensor.process.wait().success());
    assert_ne!(fs::read_dir(node.path().join("var/lib/bgp-inspect-pod")).unwrap().count(), 0);
    let sensor = start();
    assert!(run(&mut sensor.exec(&["bgp-inspect", "alerts"])).contains(LEAK));

    pair.add_link("uplink", 1);
    let _unwatched = pair.session_on(1, OUTWARD);
    wait_until("the pod not to be ready", || readiness() == 503);
    run(&mut sensor.exec(&strings(&container["livenessProbe"]["exec"]["command"])));
}
