<?xml version="1.0" encoding="UTF-8"?>
<!-- Calls the prearranged group [to], and hangs up. -->
<scenario name="group_call">
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: [call_id]
      CSeq: 1 INVITE
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- [call_number] 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
      m=application 6002 udp MCPTT
      a=fmtp:MCPTT mc_priority=5

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>[to]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="407" auth="true"/>
  <send>
    <![CDATA[
      ACK sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch-2]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 1 ACK
      Content-Length: 0
    ]]>
  </send>

  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: [call_id]
      CSeq: 2 INVITE
      Contact: <sip:[user]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      [authentication]
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- [call_number] 1 IN IP4 [media_ip]
      s=-
      c=IN IP4 [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 0
      a=rtpmap:0 PCMU/8000
      m=application 6002 udp MCPTT
      a=fmtp:MCPTT mc_priority=5

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>[to]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="180" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="m=application [1-9][0-9]* udp MCPTT" search_in="body" check_it="true" assign_to="floor"/>
    </action>
  </recv>
  <Reference variables="floor"/>
  <send>
    <![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 2 ACK
      Content-Length: 0
    ]]>
  </send>

  <send retrans="500">
    <![CDATA[
      BYE [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      Max-Forwards: 70
      From: <sip:[user]@[domain]>;tag=[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 3 BYE
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>
