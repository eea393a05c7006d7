apiVersion: v2
name: bgp-inspect
description: A passive BGP sensor on every node, for clusters that speak BGP through Calico, Cilium or MetalLB
type: application
# A test keeps both equal to the program's version.
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.25.0-0"
keywords: [bgp, ebpf, monitoring]
